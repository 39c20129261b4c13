//! Internal to bdisk: concurrency control.
