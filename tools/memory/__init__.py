"""A volume's whole life in a small cgroup."""
