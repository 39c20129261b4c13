//! Internal to bdisk: multicast sockets, TLS and tickets.
