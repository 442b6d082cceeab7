//! The mount options that give a mount's files their SELinux labels. The kernel alone reads them.

use std::collections::BTreeMap;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SecurityContexts(BTreeMap<String, String>);

impl SecurityContexts {
    pub fn is_option(name: &str) -> bool {
        matches!(name, "context" | "fscontext" | "defcontext" | "rootcontext")
    }

    /// `context` comes without the quotes that may have been round it.
    pub fn set(&mut self, name: &str, context: &str) -> Result<(), String> {
        // A quote or a backslash could end the value early, and make other options of the rest.
        let is_plain = |it: u8| it.is_ascii_graphic() && !b"\"\\".contains(&it);
        if context.is_empty() || !context.bytes().all(is_plain) {
            return Err(format!(
                "write {name}=USER:ROLE:TYPE:LEVEL, with double quotes around a value that has a \
                 comma"
            ));
        }
        self.0.insert(name.into(), context.into());
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// As mount(2) takes them, each after a comma.
    pub(super) fn options(&self) -> String {
        let option = |(name, context): (&String, &String)| match context.contains(',') {
            true => format!(",{name}=\"{context}\""),
            false => format!(",{name}={context}"),
        };
        self.0.iter().map(option).collect()
    }
}

/// Whether the kernel is known to run without SELinux. It then takes none of these options.
pub(super) fn is_off() -> bool {
    std::fs::read_to_string("/proc/filesystems").is_ok_and(|kinds| !kinds.contains("selinuxfs"))
}
