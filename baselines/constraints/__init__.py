"""The rows of unit commitment, by family. Each has a name in an exported model."""
