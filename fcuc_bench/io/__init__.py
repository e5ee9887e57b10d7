"""Read users' text files, workbooks and schedules, and write tables and plots."""
