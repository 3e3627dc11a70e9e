"""Running a node: what `mwncast source`, `relay` and `receiver` call, and programs may too."""
