"""One reader per format. Each returns a Table, and raises ValueError with place and cause."""
