//! Reads a bucket's lifecycle rules, to tell whether deleted objects are ever freed. It does no I/O
//! and takes no locks.

use roxmltree::{Document, Node};

use super::listing::{children, text};

/// Whether a rule expires the old versions of every object under `prefix`.
pub(super) fn expires_old_versions(xml: &str, prefix: &str) -> bool {
    let covers = |part: Node| match part.tag_name().name() {
        "Prefix" => prefix.starts_with(part.text().unwrap_or_default()),
        // Keys are not reused, so a rule that keeps even one old version of each keeps everything.
        "NewerNoncurrentVersions" => part.text() == Some("0"),
        "Tag" | "ObjectSizeGreaterThan" | "ObjectSizeLessThan" => false,
        _ => true,
    };
    Document::parse(xml.trim_start()).is_ok_and(|document| {
        children(document.root_element(), "Rule").any(|rule| {
            text(rule, "Status") == Some("Enabled")
                && children(rule, "NoncurrentVersionExpiration").next().is_some()
                && rule.descendants().all(covers)
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_rule_that_frees_all_of_a_nodes_old_versions_counts() {
        let rule = "<LifecycleConfiguration><Rule><Status>Enabled</Status><Filter><Prefix>v/</Prefix>\
            </Filter><NoncurrentVersionExpiration><NoncurrentDays>30</NoncurrentDays>\
            </NoncurrentVersionExpiration></Rule></LifecycleConfiguration>";
        for (from, to, expires) in [
            ("v/", "v/", true),
            ("<Prefix>v/</Prefix>", "", true),
            ("v/", "", true),
            ("v/", "w/", false),
            ("v/", "v/a/shards/", false),
            ("Enabled", "Disabled", false),
            ("NoncurrentVersionExpiration", "NoncurrentVersionTransition", false),
            ("</Filter>", "<Tag><Key>a</Key></Tag></Filter>", false),
            (
                "</NoncurrentDays>",
                "</NoncurrentDays><NewerNoncurrentVersions>1</NewerNoncurrentVersions>",
                false,
            ),
        ] {
            assert_eq!(expires_old_versions(&rule.replace(from, to), "v/a/"), expires, "{to}");
        }
    }
}
