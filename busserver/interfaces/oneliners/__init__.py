"""`/pub`, `/sub` and `/last`: append, a cursor that lives as long as the request, and state."""
