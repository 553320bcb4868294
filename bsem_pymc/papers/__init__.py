"""One module for each model of the source documents, in its own notation."""
