//! Internal to bdisk: text files and quantities as people write them.
