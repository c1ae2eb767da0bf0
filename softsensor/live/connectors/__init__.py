"""Sources and sinks: where readings and results come from, and where estimates go."""
