"""The `[data]` table: from field records, as people keep them, to checked captures, searches and activity."""
