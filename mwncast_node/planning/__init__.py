"""Link tables, the planners and the slot schedule."""
