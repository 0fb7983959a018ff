//! The preserved program order of a weak processor, taken transitively.
//!
//! # The idea
//!
//! Barriers, acquires, releases and branches each order an access before *all* accesses of some sort from some position
//! on. So what they keep after an access is three positions, its [`Horizon`], and one pass from the last action to the
//! first finds them all: an access's horizon takes in those of the accesses within it.
//!
//! The other orders are between two particular accesses: dependencies, the halves of an RMW, and a write after an access
//! to its location. These *links* pass horizons back too. A path that ends in links is found by following them back from
//! its end, to the first access itself or to one within its horizon.

use super::events::{Event, Later, WeakModel};
use super::{Half, Horizon, Point, PreservedOrder, Processor};
use crate::marks::Marks;
use crate::ordering::{ENTRY, Position, position};
use cmmfuzz_model::{Action, Address, Annotations, Dependency, Hardware, Link, Op, Order, Pairs, Trace};
use std::collections::{BTreeSet, HashMap};

const ORDERING: Annotations = Annotations::ACQUIRE
    .union(Annotations::ACQUIRE_PC)
    .union(Annotations::RELEASE)
    .union(Annotations::READ_RELEASES)
    .union(Annotations::WRITE_ACQUIRES);

/// Twice an action's index, and one more for its write.
type Node = u32;

fn node(index: u32, half: Half) -> Node {
    2 * index + u32::from(half == Half::Write)
}

fn has_half(action: &Action, half: Half) -> bool {
    match half {
        Half::Read => action.reads() || matches!(action.op, Op::Lock | Op::FailedLock),
        Half::Write => action.writes() || action.op == Op::Unlock,
    }
}

/// A lock operation, or a call of libatomic. It is ordered as C11 says, by means that are its own.
fn is_library_code(action: &Action) -> bool {
    action.is_lock_operation() || action.order != Order::Plain
}

impl<M: WeakModel> Processor for M {
    fn may_reorder(&self, first: Half, second: Half) -> bool {
        !self.has_total_store_order() || (first, second) == (Half::Write, Half::Read)
    }

    fn preserved_order<'a>(&'a self, trace: &'a Trace, actions: &'a [Action]) -> Box<dyn PreservedOrder + 'a> {
        Box::new(Closure::new(self, trace, actions))
    }

    fn family(&self) -> Hardware {
        WeakModel::family(self)
    }

    fn remedy(&self, first: (Option<&Action>, Half), second: Half) -> &'static str {
        WeakModel::remedy(self, first, second)
    }
}

struct Closure<'a> {
    model: &'a dyn WeakModel,
    actions: &'a [Action],
    /// By node.
    horizons: Vec<Horizon>,
    /// Of a read and a write before the entry.
    at_entry: [Horizon; 2],
    /// By position, for a seq_cst store in unknown or library code.
    after_unknown_release: HashMap<Position, Horizon>,
    /// The later node and the earlier one, sorted.
    links: Vec<(Node, Node)>,
    /// If dependencies are unknown: the reads that may start one, and what may order a read after an access.
    unknown: Option<[Marks; 2]>,
}

impl<'a> Closure<'a> {
    fn new(model: &'a dyn WeakModel, trace: &Trace, actions: &'a [Action]) -> Self {
        let unknown = trace.dependencies().is_none().then(|| {
            let returns = |it: &Action| it.reads() && !it.annotations().contains(Annotations::NO_RETURN);
            let orders =
                |it: &Action| it.is_machine_barrier() || is_library_code(it) || it.annotations().intersects(ORDERING);
            [Marks::of(actions, returns), Marks::of(actions, orders)]
        });
        let mut closure = Self {
            model,
            actions,
            horizons: vec![Horizon::NONE; 2 * actions.len()],
            at_entry: [Horizon::NONE; 2],
            after_unknown_release: HashMap::new(),
            links: Vec::new(),
            unknown,
        };
        let mut dependencies = trace.dependencies().unwrap_or_default();
        dependencies = &dependencies[..dependencies.partition_point(|it| it.to as usize <= actions.len())];
        closure.link(dependencies);
        closure.close(dependencies);
        closure
    }

    fn event(&self, action: &Action, half: Half) -> Event {
        let is_read = half == Half::Read;
        let mut event = if is_library_code(action) {
            let (acquires, releases) = (is_read && action.acquires(), !is_read && action.releases());
            Event { precedes_all: acquires, acquires, releases, ..Event::plain(half) }
        } else {
            self.model.event(action, half)
        };
        event.precedes_all |= is_read && self.model.has_total_store_order();
        event
    }

    /// An RMW writes just after what it has read, so whatever comes before its write comes before all of it.
    fn last_half(action: &Action) -> Half {
        if has_half(action, Half::Write) { Half::Write } else { Half::Read }
    }

    fn link(&mut self, dependencies: &[Dependency]) {
        // By address: the last write, and the reads since.
        let mut locations: HashMap<Address, (Option<u32>, Vec<u32>)> = HashMap::new();
        for (index, action) in (0..).zip(self.actions).filter(|(_, action)| action.is_access()) {
            let (write, reads) = locations.entry(action.address).or_default();
            if action.reads() {
                let rmw = write.filter(|&write| self.actions[write as usize].op == Op::Rmw);
                if let Some(rmw) = rmw.filter(|_| self.model.waits_for_own_rmw(&self.event(action, Half::Read))) {
                    self.links.push((node(index, Half::Read), node(rmw, Half::Write)));
                }
                // A read of this thread's own write waits for all that the write is computed from.
                let feeding = write.iter().flat_map(|&write| {
                    let later = &dependencies[dependencies.partition_point(|it| it.to < write)..];
                    later.iter().take_while(move |it| it.to == write).filter(|it| it.link != Link::Control)
                });
                self.links.extend(feeding.map(|it| (node(index, Half::Read), node(it.from, Half::Read))));
                if let Some(&read) = reads.last().filter(|_| self.model.orders_loads_of_one_address()) {
                    self.links.push((node(index, Half::Read), node(read, Half::Read)));
                }
                reads.push(index);
            }
            if action.writes() {
                let earlier = reads.drain(..).map(|read| node(read, Half::Read));
                let earlier = earlier.chain(write.replace(index).map(|write| node(write, Half::Write)));
                self.links.extend(earlier.map(|earlier| (node(index, Half::Write), earlier)));
            }
        }
        for &Dependency { from, to, link, .. } in dependencies.iter().filter(|it| it.link != Link::Control) {
            let Some(action) = self.actions.get(to as usize) else { continue };
            let halves = [(Half::Read, link == Link::Address), (Half::Write, true)];
            let halves = halves.into_iter().filter(|&(half, depends)| depends && has_half(action, half));
            self.links.extend(halves.map(|(half, _)| (node(to, half), node(from, Half::Read))));
        }
        self.links.sort_unstable();
    }

    fn earlier(&self, later: Node) -> impl Iterator<Item = Node> {
        let from = self.links.partition_point(|link| link.0 < later);
        self.links[from..].iter().take_while(move |link| link.0 == later).map(|link| link.1)
    }

    /// No write is made until the branches and the addresses before it are known.
    fn hold_writes(&mut self, dependency: &Dependency, later: &Later) {
        if dependency.link == Link::Data {
            return;
        }
        let is_exclusive = self.actions[dependency.from as usize].annotations().contains(Annotations::EXCLUSIVE);
        let is_status = is_exclusive && dependency.link == Link::Control && self.model.status_depends_on_write();
        let from = node(dependency.from, Half::Read) as usize;
        for horizon in &mut self.horizons[from..=from + usize::from(is_status)] {
            *horizon = horizon.or(later.writes_from(position(dependency.to)));
        }
    }

    fn close(&mut self, dependencies: &[Dependency]) {
        let mut later = Later::NOTHING;
        let (mut dependencies, mut unpassed) = (dependencies.iter().rev().peekable(), self.links.len());
        for at in (ENTRY..=self.actions.len() as Position).rev() {
            while let Some(dependency) = dependencies.next_if(|it| it.to >= at) {
                self.hold_writes(dependency, &later);
            }
            if self.model.has_total_store_order() {
                later.pass_barrier(Pairs::TSO, at + 1);
            }
            let action = Point { position: at, half: Half::Read }.action(self.actions);
            if action.is_none_or(is_library_code) {
                self.after_unknown_release.insert(at, later.horizon(Event { releases: true, ..Event::WRITE }, at));
            }
            let Some(action) = action else {
                let both = [Event::READ, Event::WRITE].map(|event| later.horizon(event, at));
                match at.checked_sub(1) {
                    Some(index) => self.horizons[2 * index as usize..][..2].copy_from_slice(&both),
                    None => self.at_entry = both,
                }
                continue;
            };
            let [before, after] = self.model.fences_around(action);
            later.pass_barrier(after, at + 1);
            let mut passed = later;
            passed.pass_barrier(if action.op == Op::Fence { Pairs::all() } else { action.pairs() }, at);
            for half in [Half::Write, Half::Read].into_iter().filter(|&half| has_half(action, half)) {
                let (own, event) = (node(at - 1, half), self.event(action, half));
                let horizon = self.horizons[own as usize].or(later.horizon(event, at));
                self.horizons[own as usize] = horizon;
                passed.pass_access(event, horizon);
                while let Some(&(_, earlier)) = self.links[..unpassed].last().filter(|link| link.0 >= own) {
                    self.horizons[earlier as usize] = self.horizons[earlier as usize].or(horizon);
                    unpassed -= 1;
                }
            }
            later = passed;
            later.pass_barrier(before, at);
        }
    }

    /// A barrier and a load may play an RMW, which then has no write.
    fn node_of(&self, point: Point, action: &Action) -> Node {
        node(point.position - 1, if has_half(action, point.half) { point.half } else { Self::last_half(action) })
    }

    fn is_node_within(&self, horizon: Horizon, node: Node) -> bool {
        let half = if node.is_multiple_of(2) { Half::Read } else { Half::Write };
        self.event(&self.actions[node as usize / 2], half).is_within(horizon, position(node / 2))
    }
}

impl PreservedOrder for Closure<'_> {
    fn horizon(&self, first: Point, as_seq_cst: bool) -> Horizon {
        let action = first.action(self.actions);
        if as_seq_cst && action.is_none_or(is_library_code) {
            let is_asked = self.model.promises_seq_cst() && first.half == Half::Write;
            return if is_asked { self.after_unknown_release[&first.position] } else { Horizon::EVERYTHING };
        }
        match (action, first.position.checked_sub(1)) {
            (Some(action), _) => self.horizons[self.node_of(first, action) as usize],
            (None, Some(call)) => self.horizons[node(call, first.half) as usize],
            (None, None) => self.at_entry[usize::from(first.half == Half::Write)],
        }
    }

    fn is_within(&self, horizon: Horizon, second: Point, as_seq_cst: bool) -> bool {
        match second.action(self.actions) {
            action if as_seq_cst && action.is_none_or(is_library_code) => {
                let load = Event { acquires: true, ..Event::READ };
                !self.model.promises_seq_cst() || second.half == Half::Write || load.is_within(horizon, second.position)
            }
            None => Event::plain(second.half).is_within(horizon, second.position),
            Some(action) => [Half::Read, Half::Write]
                .into_iter()
                .any(|half| has_half(action, half) && self.is_node_within(horizon, node(second.position - 1, half))),
        }
    }

    fn is_chained(&self, first: Point, second: Point, budget: &mut usize) -> bool {
        let Some(last) = second.action(self.actions) else { return false };
        let start = first.action(self.actions);
        // Coherence keeps a later read of one location from seeing an older value. That orders nothing else.
        if start.is_some_and(|it| first.half == Half::Read && it.reads() && last.reads() && it.address == last.address)
        {
            return true;
        }
        let (start, horizon) = (start.map(|action| self.node_of(first, action)), self.horizon(first, false));
        let end = node(second.position - 1, Self::last_half(last));
        if start.is_some_and(|start| self.links.binary_search(&(end, start)).is_ok()) {
            return true;
        }
        let mut open = BTreeSet::from([end]);
        while let Some(node) = open.pop_last().filter(|&node| position(node / 2) >= first.position && *budget > 0) {
            if Some(node) == start || (position(node / 2) > first.position && self.is_node_within(horizon, node)) {
                return true;
            }
            *budget -= 1;
            open.extend(self.earlier(node));
        }
        false
    }

    fn may_be_dependent(&self, first: Point, second: Point) -> bool {
        let Some([reads, orders]) = &self.unknown else { return false };
        let Some(read) = reads.first_from(first.position.saturating_sub(1)).map(position) else { return false };
        let horizon = self.horizon(first, false);
        let reaches_a_read = (first.half == Half::Read && read == first.position)
            || first.action(self.actions).is_some_and(|it| it.op == Op::Rmw)
            || horizon.reads.min(horizon.writes).min(horizon.acquires) < second.position
            || orders.count_between(first.position + 1, second.position - 1) > 0;
        // Nothing that unknown code reads depends on this code's values.
        let is_unknown_read = second.half == Half::Read && second.action(self.actions).is_none();
        read < second.position
            && reaches_a_read
            && (!is_unknown_read || orders.count_between(read + 1, second.position) > 0)
    }
}
