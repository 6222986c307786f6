//! Writes the text forms.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

use itertools::Itertools;

use crate::count::Count;
use crate::kprov::polynomial::product;
use crate::support::{Frame, Variable};
use crate::{Budget, Kprov, Leaves, Result, Support, Target};

impl Support {
    /// The text form, which [`Self::parse`] reads.
    pub fn to_text(&self, budget: &Budget) -> Result<String> {
        let mut printer = Printer::new(&self.frame, budget);
        match self.root() {
            Target::Empty => printer.put("none"),
            Target::Full => printer.put("all"),
            Target::Node(_) => printer.diagram(self)?,
        }
        printer.finish()
    }
}

impl Kprov {
    /// The text form, which [`Self::parse`] reads.
    pub fn to_text(&self, budget: &Budget) -> Result<String> {
        let mut printer = Printer::new(&self.frame, budget);
        if self.is_zero() {
            printer.put("0");
        }
        for (at, term) in self.terms.iter().enumerate() {
            budget.spend(1 + term.monomial.factors().len() + term.coefficient.bits() as usize / 64)?;
            printer.put(if at == 0 { "" } else { " + " });
            printer.put(product(&term.coefficient, &term.monomial));
            if !term.support.is_full() {
                let bare = printer.ids(&term.support).is_some();
                printer.put(if bare { " " } else { " (" });
                printer.diagram(&term.support)?;
                printer.put(if bare { "" } else { ")" });
            }
        }
        printer.finish()
    }
}

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Small(small) => write!(f, "{small}"),
            Self::Power(base, exponent) => write!(f, "{base}^{exponent}"),
            Self::Factors(factors) => {
                f.write_str(&factors.iter().map(|(base, exponent)| format!("{base}^{exponent}")).join("*"))
            }
        }
    }
}

struct Printer<'a> {
    out: String,
    frame: &'a Frame,
    /// The components that have been named, which the end of the text describes.
    named: BTreeMap<u32, &'a Variable>,
    budget: &'a Budget<'a>,
}

impl<'a> Printer<'a> {
    fn new(frame: &'a Frame, budget: &'a Budget) -> Self {
        Self { out: String::new(), frame, named: BTreeMap::new(), budget }
    }

    fn put(&mut self, text: impl fmt::Display) {
        write!(self.out, "{text}").expect("a string takes any text");
    }

    /// The support's leaves, if they are its ids less 1.
    fn ids(&self, support: &'a Support) -> Option<&'a Leaves> {
        let node = support.nodes().exactly_one().ok()?;
        (Some(node.variable) == self.frame.sole_variable().as_ref()).then(|| &node.edges[0].leaves)
    }

    fn leaves(&mut self, leaves: &Leaves) -> Result<()> {
        for (at, run) in leaves.ranges().enumerate() {
            self.budget.tick()?;
            self.put(format_args!("{}{}", if at == 0 { '{' } else { ',' }, run.start + 1));
            if run.len() > 1 {
                self.put(format_args!("-{}", run.end));
            }
        }
        self.put('}');
        Ok(())
    }

    /// The root and then the other nodes from the top down. One with one parent and one edge gets no name.
    fn diagram(&mut self, support: &'a Support) -> Result<()> {
        if let Some(leaves) = self.ids(support) {
            return self.leaves(leaves);
        }
        let mut parents = vec![0_usize; support.node_count() as usize];
        for edge in support.nodes().flat_map(|node| node.edges) {
            if let Target::Node(child) = edge.to {
                parents[child as usize] += 1;
            }
        }
        let stands_alone = |&node: &u32| parents[node as usize] != 1 || support.node(node).edges.len() != 1;
        let listed: Vec<u32> = (0..support.node_count()).rev().filter(stands_alone).collect();
        let name_of = |node: u32| listed.binary_search_by(|other| node.cmp(other)).ok();
        for (name, &node) in listed.iter().enumerate() {
            if name > 0 {
                self.put(format_args!("; n{name} = "));
            }
            for at in 0..support.node(node).edges.len() {
                self.put(if at == 0 { "" } else { " | " });
                let mut next = self.edge(support, node, at)?;
                while let Target::Node(child) = next {
                    self.put(" & ");
                    if let Some(name) = name_of(child) {
                        self.put(format_args!("n{name}"));
                        break;
                    }
                    next = self.edge(support, child, 0)?;
                }
            }
        }
        Ok(())
    }

    fn edge(&mut self, support: &'a Support, node: u32, edge: usize) -> Result<Target> {
        let node = support.node(node);
        self.named.insert(node.component, node.variable);
        self.put(format_args!("c{}", u64::from(node.component) + 1));
        self.leaves(&node.edges[edge].leaves).map(|()| node.edges[edge].to)
    }

    fn finish(mut self) -> Result<String> {
        let frame = self.frame;
        self.put(format_args!(" of {}", frame.size));
        let named = std::mem::take(&mut self.named);
        for (at, Variable { component, size, stride }) in named.values().enumerate() {
            self.budget.tick()?;
            self.put(if at == 0 { " [" } else { ", " });
            self.put(format_args!("c{}: {size} every {stride}", u64::from(*component) + 1));
        }
        self.put(format_args!("{} @{}", if named.is_empty() { "" } else { "]" }, frame.id));
        Ok(self.out)
    }
}
