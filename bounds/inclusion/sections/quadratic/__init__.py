"""The compiled walk that keeps second-order terms, so that they cancel."""
