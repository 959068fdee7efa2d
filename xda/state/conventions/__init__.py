"""One module for each family of models, which restates its conventions in the terms of CF."""
