"""The study of Sarvarizadeh and others, redone: every table and figure, and a verdict on each claim."""
