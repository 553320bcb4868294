"""One module for each method of `fit`. `contract` says what each must have."""
