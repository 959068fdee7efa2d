"""One module for each family of models, which restates its habits in the terms of CF."""
