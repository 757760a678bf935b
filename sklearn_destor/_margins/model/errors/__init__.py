"""The families of errors: the law of a replicate, given the person. One file holds each."""
