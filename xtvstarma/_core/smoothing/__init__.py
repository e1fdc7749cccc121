"""Values given their past, their future and their neighbours."""
