//! Holds the source to the layers of `docs/architecture.md`.

use std::path::{Path, PathBuf};

const ROWS: &[&[&str]] = &[
    &["pki"],
    &["model", "config", "policy"],
    &["store", "signer", "remote", "directory"],
    &["service"],
    &["transport"],
    &["web", "api", "protocol"],
    &["server"],
    &["cli"],
];

fn sources(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
}

#[test]
fn no_folder_reaches_upward_or_uses_anothers_library() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for (row, folders) in ROWS.iter().enumerate() {
        for folder in *folders {
            let mut forbidden: Vec<_> =
                ROWS[row + 1..].concat().iter().map(|it| format!("crate::{it}")).collect();
            forbidden.extend((*folder != "store").then(|| "sqlx::".to_owned()));
            forbidden.extend((row <= 3).then(|| "axum::".to_owned()));
            forbidden.extend((row == 5).then(|| "crate::store".to_owned()));
            for path in sources(&root.join(folder)) {
                let text = std::fs::read_to_string(&path).unwrap();
                let found: Vec<_> = forbidden.iter().filter(|word| text.contains(*word)).collect();
                assert!(found.is_empty(), "{} uses {found:?}", path.display());
            }
        }
    }
}
