"""The library in other protocols than plain HTTP.

A *front* maps a protocol's names to files, and hands the bytes to `library.visit`. It stores
nothing. Each has a function `answer` for its requests, and `explain` for its errors.

    door         which front a request is for, and which reader it is from
    registry     /v2/, for container images under oci/
    hub          /hf/, for Hugging Face models under hf/
    s3           /files with a signature, for everything
    signatures   checking S3's signatures
"""
