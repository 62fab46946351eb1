"""Looking over what discovery found, for the mistakes that would otherwise go unnoticed until production."""
