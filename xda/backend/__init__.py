"""Array namespaces, blocks, threads and devices. Nothing here knows of labels."""
