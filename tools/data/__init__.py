"""Commands that make the data that the package ships: climates, models, references and tuned settings."""
