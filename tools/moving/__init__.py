"""The parts of tools/import-story."""
