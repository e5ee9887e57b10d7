"""Methods that see one hour at a time. Each file has `policy(settings)`; `playing` runs any policy."""
