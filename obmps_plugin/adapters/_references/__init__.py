"""The peers as references for `crosscheck`. They share no numerical code with the package."""
