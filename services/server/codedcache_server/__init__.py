"""A storage server. Data servers, P and Q are this one program."""
