"""The one place that reads users' tables, as text or workbooks, and that writes CSV."""
