"""A link table as a running network of real daemons: local processes or containers, and a report."""
