"""Commands that make the manual's tables, pictures and reference pages."""
