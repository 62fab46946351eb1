"""Reading state and committing changes. It knows no plan and no handler."""
