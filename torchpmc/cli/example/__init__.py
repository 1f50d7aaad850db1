"""The files that `torchpmc init` writes."""
