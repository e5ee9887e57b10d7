"""Methods that see one hour at a time, and the code that plays a policy or a plan against the real day."""
