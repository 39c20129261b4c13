//! Internal to bdisk: the Redis protocol over an agent.
