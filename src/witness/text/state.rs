//! The call, the statements that make the state before it, and those that restore that state.

use super::Writer;
use super::access::{float_literal, literal};
use crate::witness::blocks;
use crate::witness::home::Home;
use crate::witness::memory::Spot;
use crate::witness::plan::Scheme;
use cmmfuzz_tracer::ValueType;

/// More cells than this in a row are restored by one copy.
const MOST_ASSIGNED: usize = 2;

impl Writer<'_, '_> {
    /// With the arguments that the setup gives, and 1 for any other number.
    pub fn call_entry(&mut self) -> String {
        let build = self.stage.build.clone();
        let (function, blocks) = (&build.functions()[self.stage.entry], &self.stage.blocks);
        let mut arguments = Vec::<String>::new();
        for (parameter, object) in function.parameters.iter().zip(&self.layout.objects()[blocks.first_object()..]) {
            let set = self.plan.setup.values.get(&Spot::cell_at(self.layout, object.start)).copied();
            let target = blocks::made_up(blocks).find(|(_, holder)| *holder == object.start);
            arguments.push(match (parameter, set) {
                (ValueType::Pointer { .. }, Some(alias @ 1..)) if alias as usize <= arguments.len() => {
                    arguments[alias as usize - 1].clone()
                }
                (ValueType::Pointer { .. }, _) => {
                    target.map_or("0".into(), |(it, _)| self.any_pointer(&self.block(it)))
                }
                (ValueType::Float { size }, Some(bits)) => float_literal(*size, bits),
                (_, set) => literal(set.unwrap_or(1)),
            });
        }
        if arguments.iter().any(|argument| argument.contains("@any_pointer")) {
            self.declare(
                "struct @any_pointer { void *p; template <class T> operator T *() { return (T *)p; } };".into(),
            );
        }
        let name = super::renamed(&function.name);
        self.declare(format!("static __typeof__({name}) *volatile @call = {name}; /* so that it is not inlined */"));
        format!("@call({});", arguments.join(", "))
    }

    /// The pointer in a form that converts to the type of any parameter.
    fn any_pointer(&self, pointer: &str) -> String {
        if self.is_cpp { format!("@any_pointer{{{pointer}}}") } else { format!("(void *){pointer}") }
    }

    /// The arguments are those that the tracer passes.
    fn call(&self, function: &str, argument: i64) -> String {
        let functions = self.stage.build.functions().iter();
        let parameters = functions.filter(|it| it.name == function).flat_map(|it| &it.parameters);
        let arguments = parameters.map(|parameter| match parameter {
            ValueType::Bool => (argument & 1).to_string(),
            ValueType::Float { .. } => (argument as i16).to_string(),
            ValueType::Integer { .. } if argument == i64::MIN => "-0x7fffffffffffffff - 1".into(),
            ValueType::Integer { .. } => argument.to_string(),
            ValueType::Pointer { pointee: 1.. } => format!("(void *)(long long[64]){{{argument}}}"),
            _ => "(void *)(long long[64]){0}".into(),
        });
        format!("{}({});", super::renamed(function), arguments.collect::<Vec<_>>().join(", "))
    }

    /// The statements that make the initial state, and if the call is repeated, those that restore it.
    pub fn state(&mut self, is_repeated: bool) -> (Vec<String>, Vec<String>) {
        let (plan, mut setup) = (self.plan, self.made_up_memory());
        let (reset, saves, assigned) = if is_repeated { self.reset() } else { Default::default() };
        // Unless something looks at it sooner, a value that each round starts with needs no setting before them.
        let is_set_later = |spot: &Spot| {
            assigned.contains(spot) && plan.setup.calls.is_empty() && matches!(plan.scheme, Scheme::Visit(_))
        };
        let values =
            plan.setup.values.iter().filter(|(it, _)| self.stage.home(**it) != Home::Parameter && !is_set_later(it));
        let (exported, statics): (Vec<_>, Vec<_>) = values.partition(|it| it.0.is_exported(self.layout));
        setup.extend(exported.into_iter().map(|(&spot, &value)| self.write(spot, value)));
        setup.extend(plan.setup.calls.iter().map(|(function, argument)| self.call(function, *argument)));
        setup.extend(statics.into_iter().map(|(&spot, &value)| self.write(spot, value)));
        ([setup, saves].concat(), reset)
    }

    /// Declares what the parameters lead to, and returns the statements that link it up.
    fn made_up_memory(&mut self) -> Vec<String> {
        let objects = self.layout.objects();
        let made_up: Vec<_> =
            blocks::made_up(&self.stage.blocks).filter(|(object, _)| *object < objects.len()).collect();
        let mut statements = Vec::new();
        for (object, holder) in made_up {
            let (name, holder) = (self.block(object), Spot { address: holder, size: 8 });
            self.declare(format!("static char {name}[{}] __attribute__((aligned(64)));", objects[object].size));
            if self.stage.home(holder) == Home::MadeUp {
                statements.push(format!("*(char **){} = {name};", self.address(holder)));
            }
        }
        statements
    }

    /// The statements that restore the state, those that first save it, and the cells that need no saving.
    fn reset(&mut self) -> (Vec<String>, Vec<String>, Vec<Spot>) {
        let (layout, mut reset, mut saves, mut assigned) = (self.layout, Vec::new(), Vec::new(), Vec::new());
        let mut dirty = Vec::from_iter(self.plan.dirty.clone());
        if let Scheme::Watch { spot, is_atomic: true, allowed } = &self.plan.scheme {
            reset.push(self.store(*spot, allowed[0], "RELAXED"));
            dirty.retain(|(other, _)| !other.overlaps(*spot));
        }
        let is_next = |(one, _): &(Spot, u64), (next, _): &(Spot, u64)| {
            one.end() == next.address && layout.object_at(next.address).start != next.address
        };
        // A large number may be an address, which differs from run to run.
        let is_constant = |&(spot, value): &(Spot, u64)| spot.is_numeric(layout) && (value as i64) < 1 << 32;
        for run in dirty.chunk_by(is_next) {
            let span = Spot { address: run[0].0.address, size: run[run.len() - 1].0.end() - run[0].0.address };
            if !span.is_exported(layout) || (run.len() <= MOST_ASSIGNED && run.iter().all(is_constant)) {
                reset.extend(run.iter().map(|&(spot, value)| self.write(spot, value)));
                assigned.extend(run.iter().map(|(spot, _)| *spot));
                continue;
            }
            let (address, size, saved) = (self.address(span), span.size, format!("@saved{}", saves.len() + 1));
            if run.iter().all(|(_, value)| *value == 0) {
                reset.push(format!("__builtin_memset((void *){address}, 0, {size});"));
                continue;
            }
            self.declare(format!("static char {saved}[{size}];"));
            saves.push(format!("__builtin_memcpy({saved}, (void *){address}, {size});"));
            reset.push(format!("__builtin_memcpy((void *){address}, {saved}, {size});"));
        }
        (reset, saves, assigned)
    }
}
