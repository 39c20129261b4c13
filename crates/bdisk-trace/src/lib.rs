//! Internal to bdisk: capture files of the broadcast.
