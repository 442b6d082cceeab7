//! Reads a bucket's lifecycle rules, to tell whether they would take a node's objects away, and
//! whether deleted objects are ever freed. It does no I/O and takes no locks.

use roxmltree::{Document, Node};

use super::listing::{children, text};

fn any_enabled_rule(xml: &str, test: impl Fn(Node) -> bool) -> bool {
    Document::parse(xml.trim_start()).is_ok_and(|document| {
        children(document.root_element(), "Rule")
            .any(|rule| text(rule, "Status") == Some("Enabled") && test(rule))
    })
}

/// Whether objects of this storage class must be restored before they can be read.
fn is_archive(class: &str) -> bool {
    let class = class.trim().to_ascii_uppercase();
    class == "GLACIER" || class.contains("ARCHIVE")
}

/// Whether a rule may delete or archive current objects under `prefix`. A filter by tag or size
/// makes no rule safe, since objects have all sizes and anybody may tag them.
pub(super) fn endangers_objects(xml: &str, prefix: &str) -> bool {
    let overlaps = |part: Node| {
        let start = part.text().unwrap_or_default();
        part.tag_name().name() != "Prefix" || prefix.starts_with(start) || start.starts_with(prefix)
    };
    let is_harmful = |action: Node| match action.tag_name().name() {
        // An expiration takes at least a day, so a zero stands for none.
        "Expiration" => {
            text(action, "Days").is_some_and(|it| it != "0") || text(action, "Date").is_some()
        }
        "Transition" => text(action, "StorageClass").is_some_and(is_archive),
        _ => false,
    };
    any_enabled_rule(xml, |rule| {
        rule.descendants().all(overlaps) && rule.children().any(is_harmful)
    })
}

/// Whether a rule expires the old versions of every object under `prefix`.
pub(super) fn expires_old_versions(xml: &str, prefix: &str) -> bool {
    let covers = |part: Node| match part.tag_name().name() {
        "Prefix" => prefix.starts_with(part.text().unwrap_or_default()),
        // Keys are not reused, so a rule that keeps even one old version of each keeps everything.
        "NewerNoncurrentVersions" => part.text() == Some("0"),
        "Tag" | "ObjectSizeGreaterThan" | "ObjectSizeLessThan" => false,
        _ => true,
    };
    any_enabled_rule(xml, |rule| {
        children(rule, "NoncurrentVersionExpiration").next().is_some()
            && rule.descendants().all(covers)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rule_that_deletes_or_archives_any_of_a_nodes_current_objects_is_found() {
        let expiry = "<Expiration><Days>30</Days></Expiration>";
        let rule = format!(
            "<LifecycleConfiguration><Rule><Status>Enabled</Status><Filter><Prefix>v/</Prefix>\
             </Filter>{expiry}</Rule></LifecycleConfiguration>"
        );
        let move_to =
            |class| format!("<Transition><StorageClass>{class}</StorageClass></Transition>");
        for (from, to, endangers) in [
            ("v/", "v/", true),
            ("<Prefix>v/</Prefix>", "", true),
            ("v/", "v/a/shards/", true),
            ("v/", "v/b/", false),
            ("Enabled", "Disabled", false),
            ("<Days>30</Days>", "<Date>2030-01-01T00:00:00Z</Date>", true),
            (
                "<Days>30</Days>",
                "<ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker>",
                false,
            ),
            ("Expiration", "NoncurrentVersionExpiration", false),
            (expiry, &move_to("GLACIER"), true),
            (expiry, &move_to("DEEP_ARCHIVE"), true),
            (expiry, &move_to("GLACIER_IR"), false),
        ] {
            assert_eq!(endangers_objects(&rule.replace(from, to), "v/a/"), endangers, "{to}");
        }
    }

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
