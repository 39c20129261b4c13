//! From messages to datagrams and back, over a link that loses, alters and repeats them.

mod blocks;
mod decoders;
mod link;
mod tampering;
