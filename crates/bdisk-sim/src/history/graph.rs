//! Which transaction must precede which, and short cycles in that.

use std::collections::{BTreeMap, HashMap, VecDeque};

use super::Relation::{self, ReadWrite, WriteRead, WriteWrite};
use super::{Atom, Dependency};

/// The shortest cycle takes quadratic time to find, so the search for a shorter one stops after
/// this many passes over a component, plus a fixed allowance that covers small ones whole.
const SEARCH_PASSES: usize = 16;
const SEARCH_ALLOWANCE: usize = 10_000;

/// Why an edge exists.
#[derive(Clone, Copy, Debug)]
pub(super) enum Evidence<'a> {
    /// A list has the source's `first` right before the target's `then`.
    Followed { first: &'a Atom, then: &'a Atom },
    /// The longest list ends with the source's `first`, and lacks the target's `then`.
    Unread { first: &'a Atom, then: &'a Atom },
    /// The target read the source's element.
    Read(&'a Atom),
    /// The source read the list without the target's element.
    Missed(&'a Atom),
    /// The first half of a `Missed`, from a reader to a hub.
    IntoHub,
    /// The second half, from the hub to a writer.
    OutOfHub(&'a Atom),
}

#[derive(Debug)]
struct Edge<'a> {
    from: usize,
    to: usize,
    key: &'a Atom,
    evidence: Evidence<'a>,
}

impl Edge<'_> {
    fn relation(&self) -> Relation {
        match self.evidence {
            Evidence::Followed { .. } | Evidence::Unread { .. } => WriteWrite,
            Evidence::Read(_) => WriteRead,
            Evidence::Missed(_) | Evidence::IntoHub => ReadWrite,
            // The edge into the hub has already counted as the read that missed a write.
            Evidence::OutOfHub(_) => WriteWrite,
        }
    }
}

/// The nodes are the transactions, then the hubs.
pub(super) struct Graph<'a> {
    lines: Vec<usize>,
    nodes: usize,
    edges: Vec<Edge<'a>>,
}

impl<'a> Graph<'a> {
    pub(super) fn new(lines: Vec<usize>) -> Self {
        Self { nodes: lines.len(), lines, edges: Vec::new() }
    }

    pub(super) fn add(&mut self, from: usize, to: usize, key: &'a Atom, evidence: Evidence<'a>) {
        if from != to {
            self.edges.push(Edge { from, to, key, evidence });
        }
    }

    /// Every reader missed every write. A hub in between makes the edges a sum, not a product.
    ///
    /// Only a lone reader may be among the writers.
    pub(super) fn add_all_missed(
        &mut self,
        readers: &[usize],
        writes: &[(&'a Atom, usize)],
        key: &'a Atom,
    ) {
        if let [reader] = *readers {
            for &(element, writer) in writes {
                self.add(reader, writer, key, Evidence::Missed(element));
            }
        } else if !readers.is_empty() && !writes.is_empty() {
            let hub = self.nodes;
            self.nodes += 1;
            for &reader in readers {
                self.add(reader, hub, key, Evidence::IntoHub);
            }
            for &(element, writer) in writes {
                self.add(hub, writer, key, Evidence::OutOfHub(element));
            }
        }
    }

    /// A short cycle from each strongly connected component: of writes alone, then with reads, then
    /// with missed writes too.
    pub(super) fn cycles(&self) -> Vec<Vec<Dependency>> {
        let mut cycles = Vec::new();
        for weakest in [WriteWrite, WriteRead, ReadWrite] {
            let edges: Vec<_> = self.edges.iter().filter(|e| e.relation() <= weakest).collect();
            let component = components(self.nodes, &edges);
            let mut inner = BTreeMap::<_, Vec<_>>::new();
            for edge in edges.into_iter().filter(|e| component[e.from] == component[e.to]) {
                inner.entry(component[edge.from]).or_default().push(edge);
            }
            for edges in inner.values() {
                // A cycle with one missed write is the graver finding, so it is looked for first.
                let cycle = short_cycle(edges, weakest, weakest.min(WriteRead))
                    .or_else(|| short_cycle(edges, weakest, weakest));
                cycles.extend(cycle.map(|cycle| self.explain(&cycle)));
            }
        }
        cycles.sort_by_key(|cycle| (cycle.len(), cycle[0].from));
        cycles
    }

    fn explain(&self, cycle: &[&Edge]) -> Vec<Dependency> {
        let mut dependencies = Vec::new();
        let previous = cycle.iter().cycle().skip(cycle.len() - 1);
        for (edge, previous) in cycle.iter().zip(previous) {
            let source = match edge.evidence {
                Evidence::IntoHub => continue,
                Evidence::OutOfHub(_) => previous,
                _ => edge,
            };
            let (from, to, key) = (self.lines[source.from], self.lines[edge.to], edge.key);
            let explanation = match edge.evidence {
                Evidence::Followed { first, then } => {
                    format!("in {key}, T{from}'s {first} is followed by T{to}'s {then}")
                }
                Evidence::Unread { first, then } => {
                    format!("{key} was read up to T{from}'s {first}, and never with T{to}'s {then}")
                }
                Evidence::Read(element) => {
                    format!("T{from} appended {element} to {key}, and T{to} read it")
                }
                Evidence::Missed(element) | Evidence::OutOfHub(element) => {
                    format!("T{from} read {key} without {element}, which T{to} appended")
                }
                Evidence::IntoHub => continue,
            };
            let (relation, key) = (source.relation(), key.clone());
            dependencies.push(Dependency { from, to, relation, key, explanation });
        }
        let earliest = (0..dependencies.len()).min_by_key(|&index| dependencies[index].from);
        dependencies.rotate_left(earliest.unwrap_or(0));
        dependencies
    }
}

/// Labels each node with its strongly connected component, by Kosaraju's two passes.
fn components(nodes: usize, edges: &[&Edge]) -> Vec<usize> {
    let (mut after, mut before) = (vec![Vec::new(); nodes], vec![Vec::new(); nodes]);
    for edge in edges {
        after[edge.from].push(edge.to);
        before[edge.to].push(edge.from);
    }

    let mut finished = Vec::with_capacity(nodes);
    let mut visited = vec![false; nodes];
    let mut stack = Vec::new();
    let mut visit = |node: usize| (!std::mem::replace(&mut visited[node], true)).then_some(node);
    for root in 0..nodes {
        stack.extend(visit(root));
        while let Some(&node) = stack.last() {
            match after[node].pop() {
                Some(next) => stack.extend(visit(next)),
                None => finished.extend(stack.pop()),
            }
        }
    }

    const UNLABELLED: usize = usize::MAX;
    let mut component = vec![UNLABELLED; nodes];
    for root in finished.into_iter().rev() {
        stack.push(root);
        while let Some(node) = stack.pop() {
            if component[node] == UNLABELLED {
                component[node] = root;
                stack.append(&mut before[node]);
            }
        }
    }
    component
}

type Path<'e> = Vec<&'e Edge<'e>>;

/// A cycle of one `closing` edge and others no weaker than `weakest`.
///
/// The first search always runs to its end, so a cycle is certain where all edges may be used.
fn short_cycle<'e>(
    edges: &[&'e Edge<'e>],
    closing: Relation,
    weakest: Relation,
) -> Option<Path<'e>> {
    let mut outgoing = HashMap::<_, Vec<_>>::new();
    for &edge in edges.iter().filter(|edge| edge.relation() <= weakest) {
        outgoing.entry(edge.from).or_default().push(edge);
    }
    let mut budget = SEARCH_PASSES * edges.len() + SEARCH_ALLOWANCE;
    let mut best: Option<Path> = None;
    for &edge in edges.iter().filter(|edge| edge.relation() == closing) {
        let shorter_than = best.as_ref().map_or(usize::MAX, Vec::len);
        if budget == 0 || shorter_than == 2 {
            break;
        }
        best = close(edge, &outgoing, shorter_than, &mut budget).or(best);
    }
    best
}

/// The shortest cycle through `edge`, by breadth-first search.
fn close<'e>(
    edge: &'e Edge<'e>,
    outgoing: &HashMap<usize, Path<'e>>,
    shorter_than: usize,
    budget: &mut usize,
) -> Option<Path<'e>> {
    let mut reached_by = HashMap::from([(edge.to, edge)]);
    let mut queue = VecDeque::from([(edge.to, 1)]);
    while !reached_by.contains_key(&edge.from) {
        let (node, length) = queue.pop_front().filter(|(_, length)| length + 1 < shorter_than)?;
        for &next in outgoing.get(&node).into_iter().flatten() {
            *budget = budget.saturating_sub(1);
            reached_by.entry(next.to).or_insert_with(|| {
                queue.push_back((next.to, length + 1));
                next
            });
        }
    }
    let back = |step: &&Edge| (step.from != edge.from).then(|| reached_by[&step.from]);
    let mut cycle: Path = std::iter::successors(Some(reached_by[&edge.from]), back).collect();
    cycle.reverse();
    Some(cycle)
}
