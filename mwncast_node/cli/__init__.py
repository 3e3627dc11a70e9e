"""The typer commands: parse, call the library, show the result."""
