"""Our own files: saving, loading, migrating and writing atomically."""
