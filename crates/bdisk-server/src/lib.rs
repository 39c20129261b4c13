//! Internal to bdisk: the server that validates, stores and broadcasts.
