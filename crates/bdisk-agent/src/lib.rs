//! Keep a fresh copy of a bdisk database and run serializable transactions on it.
