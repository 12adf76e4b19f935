//! No two top-level modules of a crate import each other, directly or round a circle.

mod imports;

use std::{fs, path::Path};

use imports::Imports;

/// A path of imports that ends where it starts.
fn circle(imports: &Imports) -> Option<String> {
    // A module that imports none of those left is on no circle.
    let mut left = imports.clone();
    let next = |left: &Imports, module: &str| {
        let mut imported = left[module].iter();
        imported.find(|name| left.contains_key(*name)).cloned()
    };
    while let Some(leaf) = left
        .keys()
        .find(|module| next(&left, module).is_none())
        .cloned()
    {
        left.remove(&leaf);
    }
    let mut path = vec![left.keys().next()?.clone()];
    loop {
        let module = next(&left, path.last()?)?;
        if let Some(start) = path.iter().position(|seen| *seen == module) {
            return Some(format!("{} -> {module}", path[start..].join(" -> ")));
        }
        path.push(module);
    }
}

#[test]
fn no_crate_has_a_circle_of_modules() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let (mut checked, mut circles) = (0, Vec::new());
    for folder in fs::read_dir(root).unwrap().map(Result::unwrap) {
        let name = folder.file_name().into_string().unwrap();
        for file in ["src/lib.rs", "src/main.rs"].map(|file| folder.path().join(file)) {
            if file.exists() {
                let imports = imports::of_crate(&file);
                checked += imports.len();
                circles.extend(circle(&imports).map(|circle| format!("{name}: {circle}")));
            }
        }
    }
    assert!(checked > 30, "only {checked} modules were found");
    assert!(circles.is_empty(), "{circles:#?}");
}

#[test]
fn a_circle_is_found_however_it_is_spelt() {
    let circle_with = |inner: &str| {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("c")).unwrap();
        for (file, text) in [
            (
                "lib.rs",
                "mod a; mod b; mod c; pub use a::{One, Two as Other}; pub use self::b::*;",
            ),
            (
                "a.rs",
                "use crate::{b::Three, helper}; pub struct One; pub struct Two;",
            ),
            ("b.rs", "pub struct Three(super::c::Four);"),
            ("c.rs", "mod inner; pub struct Four;"),
            ("c/inner.rs", inner),
        ] {
            fs::write(folder.path().join(file), text).unwrap();
        }
        circle(&imports::of_crate(&folder.path().join("lib.rs")))
    };
    for inner in [
        "use crate::a;",
        "use crate::{c::Four, a::{One, Two}};",
        "use crate::Other;",
        "use super::super::One;",
        "use super::{Four, super::One};",
        "use crate::*;",
        "fn f() { println!(\"{:?}\", crate::One); }",
        "#[cfg(test)] mod tests; mod deep { use super::super::super::a; }",
    ] {
        assert_eq!(
            circle_with(inner).as_deref(),
            Some("a -> b -> c -> a"),
            "{inner}"
        );
    }
    assert_eq!(circle_with("use crate::Three;").unwrap(), "b -> c -> b");
    for inner in [
        "use super::a; // crate::a",
        "pub(crate) const A: &str = \"crate::a\";",
        "#[cfg(test)] mod tests { use crate::a; }",
    ] {
        assert_eq!(circle_with(inner), None, "{inner}");
    }
}
