"""The command line, the local cluster, reports and plots."""
