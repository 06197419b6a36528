//! What the imports of a crate must not do.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::imports::Import;
use crate::source::Crate;

/// From the bottom up. Modules that share a layer are separated by spaces, or by ` | ` if they must
/// not name each other.
pub type Layers = &'static [&'static str];

/// A module with all that is inside it or, with `None`, only the parent's own file.
type Node<'a> = (&'a [String], Option<&'a String>);
type Graph<'a> = BTreeMap<Node<'a>, BTreeMap<Node<'a>, &'a Import<'a>>>;

/// Each import counts between the two siblings that hold its ends, so folders cannot form a circle either.
pub fn circles(imports: &[Import<'_>]) -> Vec<String> {
    let mut graph = Graph::new();
    for import in imports {
        let shared = import.from.iter().zip(&import.to).take_while(|(from, to)| from == to).count();
        let parent = &import.from[..shared];
        let (from, to) = ((parent, import.from.get(shared)), (parent, import.to.get(shared)));
        graph.entry(from).or_default().entry(to).or_insert(import);
    }
    let describe = |mut steps: Vec<String>| {
        steps.sort_unstable();
        format!("an import circle:\n  {}", steps.join("\n  "))
    };
    let found = graph.keys().filter_map(|&start| shortest_circle(&graph, start));
    Vec::from_iter(found.map(describe).collect::<BTreeSet<_>>())
}

fn shortest_circle<'a>(graph: &Graph<'a>, start: Node<'a>) -> Option<Vec<String>> {
    let (mut queue, mut seen) = (VecDeque::from([(start, Vec::new())]), BTreeSet::new());
    while let Some((node, steps)) = queue.pop_front() {
        for (&next, import) in graph.get(&node).into_iter().flatten() {
            let steps = [&steps[..], &[import.to_string()]].concat();
            if next == start {
                return Some(steps);
            }
            if seen.insert(next) {
                queue.push_back((next, steps));
            }
        }
    }
    None
}

/// Checks the children of `module`, or those of the crate's root if it is empty.
pub fn misplaced(source: &Crate, imports: &[Import<'_>], module: &str, layers: Layers) -> Vec<String> {
    let parent: Vec<String> = module.split_terminator("::").map(Into::into).collect();
    let child = |path: &[String]| path.strip_prefix(&*parent)?.first().cloned();
    let height = |child: &str| layers.iter().position(|layer| layer.split(' ').any(|name| name == child));
    let strays = source.0.iter().filter(|(path, _)| {
        path.len() == parent.len() + 1 && child(path).is_some_and(|child| height(&child).is_none())
    });
    let fault = |import: &Import<'_>| {
        let (from, to) = (child(import.from)?, child(&import.to)?);
        match (height(&from)?, height(&to)?) {
            (own, named) if own < named => Some(format!("{import}, which is in a higher layer")),
            (own, named) if own == named && from != to && layers[own].contains('|') => {
                Some(format!("{import}, which is another stage"))
            }
            _ => None,
        }
    };
    let strays = strays.map(|(_, module)| format!("{} is in no layer", module.file.display()));
    strays.chain(imports.iter().filter_map(fault)).collect()
}
