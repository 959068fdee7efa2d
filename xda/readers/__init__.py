"""Files to rows. Each reader returns a Table, and raises ValueError with place and cause."""
