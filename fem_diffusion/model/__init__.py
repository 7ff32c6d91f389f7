"""The paper's Eq. 1–5, written once: how animals move, and how they are released, missed and caught."""
