//! The expressions that the server evaluates for the kernel.

use std::cell::OnceCell;

use crate::pg::data::image::Codec;
use crate::pg::execution::plan_state::ScanState;
use crate::pg::execution::scalar::Scalar;
use crate::pg::tree::Node;
use kernel::Host;
use kernel::expr::Function;
use stats::image::Image;

struct Registered {
    /// Its columns are its arguments, numbered from 1.
    expr: Node,
    arguments: Vec<Codec>,
    result: Codec,
    /// Made when it is first needed. That of a native operation seldom is.
    prepared: OnceCell<Scalar>,
}

pub struct Server {
    node: ScanState,
    functions: Vec<Registered>,
}

pub fn codec_of(expr: Node) -> Codec {
    Codec::of(expr.type_oid()).expect("the planner checked the types")
}

impl Server {
    pub fn new(node: ScanState) -> Self {
        Self {
            node,
            functions: Vec::new(),
        }
    }

    /// `expr` as a function of `arguments`, which are parts of it that hold all its columns.
    pub fn function(&mut self, expr: Node, arguments: &[Node]) -> Function {
        let position = |node: Node| arguments.iter().position(|argument| argument.equals(node));
        let registered = Registered {
            expr: expr.map(|node| position(node).map(|at| node.column_like(1, at as i16 + 1))),
            arguments: arguments.iter().copied().map(codec_of).collect(),
            result: codec_of(expr),
            prepared: OnceCell::new(),
        };
        let function = Function {
            number: self.functions.len(),
            arguments: registered
                .arguments
                .iter()
                .map(|codec| codec.form())
                .collect(),
            result: registered.result.form(),
        };
        self.functions.push(registered);
        function
    }
}

impl Host for Server {
    fn call(&self, function: usize, arguments: &[Image], receive: &mut dyn FnMut(Image)) {
        let Registered {
            expr,
            arguments: codecs,
            result,
            prepared,
        } = &self.functions[function];
        let scalar = prepared.get_or_init(|| {
            self.node
                .prepare(*expr, codecs, |column| column.varattno as usize - 1)
        });
        scalar.call(|at| arguments[at], |value| receive(result.image(value)));
    }

    fn check_for_interrupts(&self) {
        pgrx::check_for_interrupts!();
    }
}
