//! Internal to bdisk: messages to signed datagrams and back.
