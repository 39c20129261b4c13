//! Both halves of each protocol on their own: the papers' examples, and each place where we depart from them.

mod bench;
mod dependency;
mod graph;
mod mvt;
mod properties;
mod pvto;
