//! Parses one page of the answer to `ListObjectsV2`.
//!
//! Elements are known by their local names, because servers differ in their XML namespace. A page
//! is taken whole or not at all: an object that is left out, or given a length of zero, would look
//! like a lost shard or a torn frame. It does no I/O and takes no locks.

use std::io::{self, ErrorKind};

use percent_encoding::percent_decode_str;
use roxmltree::{Document, Node};

use super::errors::unsupported;

/// One page of a listing.
#[derive(Debug, Default, PartialEq)]
pub(super) struct ListingPage {
    /// Each key, with its object's length.
    pub objects: Vec<(String, u64)>,
    pub common_prefixes: Vec<String>,
    /// The token that asks for the next page. The last page has none.
    pub next: Option<String>,
}

/// Returns the child elements with this local name.
pub(super) fn children<'a>(
    parent: Node<'a, 'a>,
    name: &'a str,
) -> impl Iterator<Item = Node<'a, 'a>> {
    parent.children().filter(move |child| child.tag_name().name() == name)
}

/// Returns the text of the first child element with this local name.
pub(super) fn text<'a>(parent: Node<'a, 'a>, name: &'a str) -> Option<&'a str> {
    children(parent, name).next()?.text()
}

impl ListingPage {
    /// Parses a page. It fails with `Unsupported` if asking again cannot help.
    pub fn parse(xml: &str) -> io::Result<Self> {
        let is_listing = |it: &Document| it.root_element().tag_name().name() == "ListBucketResult";
        let Some(document) = Document::parse(xml.trim_start()).ok().filter(is_listing) else {
            // A listing that fails part-way has the status of a success all the same.
            let may_pass = ["ListBucketResult", "<Error>"].iter().any(|it| xml.contains(it));
            let kind = if may_pass { ErrorKind::Other } else { ErrorKind::Unsupported };
            return Err(io::Error::new(kind, "its answer is no listing of a bucket"));
        };
        let root = document.root_element();
        if children(root, "Error").next().is_some() {
            return Err(io::Error::other("its listing has broken off"));
        }
        let is_encoded = text(root, "EncodingType") == Some("url");
        let decode = |key: &str| match is_encoded {
            true => percent_decode_str(&key.replace('+', " ")).decode_utf8_lossy().into_owned(),
            false => key.to_owned(),
        };
        let object = |it| Some((decode(text(it, "Key")?), text(it, "Size")?.trim().parse().ok()?));
        let objects = children(root, "Contents").map(object).collect::<Option<_>>();
        let prefixes = children(root, "CommonPrefixes").flat_map(|it| children(it, "Prefix"));
        let is_truncated =
            text(root, "IsTruncated").map(|it| it.trim().eq_ignore_ascii_case("true"));
        let next = text(root, "NextContinuationToken").filter(|_| is_truncated != Some(false));
        if is_truncated == Some(true) && next.is_none() {
            return Err(unsupported("it cannot go on with a long listing; it needs ListObjectsV2"));
        }
        Ok(Self {
            objects: objects.ok_or_else(|| unsupported("its listing lacks a key or a length"))?,
            common_prefixes: prefixes.filter_map(|it| it.text()).map(decode).collect(),
            next: next.map(Into::into),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(inside: &str) -> io::Result<ListingPage> {
        ListingPage::parse(&format!("<ListBucketResult>{inside}</ListBucketResult>"))
    }

    #[test]
    fn a_page_is_understood_in_any_namespace() {
        let inside = "<Contents><Key>a%2Fb+c</Key><Generation>1</Generation><Size>7</Size></Contents>\
            <CommonPrefixes><Prefix>d%2F</Prefix></CommonPrefixes><EncodingType>url</EncodingType>\
            <IsTruncated>true</IsTruncated><NextContinuationToken>1+%&amp;</NextContinuationToken>";
        let plain = |xmlns: &str| format!("<ListBucketResult {xmlns}>{inside}</ListBucketResult>");
        let prefixed = plain("xmlns:s='urn:s3'").replace('<', "<s:").replace("<s:/", "</s:");
        for xml in [
            plain("xmlns='http://s3.amazonaws.com/doc/2006-03-01/'"),
            plain("xmlns='http://doc.s3.amazonaws.com/2006-03-01'"),
            format!("\n<?xml version='1.0' encoding='UTF-8'?>\n{}", plain("")),
            prefixed,
        ] {
            let page = ListingPage {
                objects: vec![("a/b c".into(), 7)],
                common_prefixes: vec!["d/".into()],
                next: Some("1+%&".into()),
            };
            assert_eq!(ListingPage::parse(&xml).unwrap(), page, "{xml}");
        }
    }

    #[test]
    fn a_page_that_is_not_whole_is_never_taken_for_a_short_one() {
        let token = "<NextContinuationToken>x</NextContinuationToken>";
        assert_eq!(parse(&format!("<IsTruncated>false</IsTruncated>{token}")).unwrap().next, None);
        for (page, kind) in [
            (
                parse("<IsTruncated>true</IsTruncated><NextMarker>a</NextMarker>"),
                ErrorKind::Unsupported,
            ),
            (
                parse("<IsTruncated>true</IsTruncated><NextContinuationToken/>"),
                ErrorKind::Unsupported,
            ),
            (parse("<Contents><Key>a</Key></Contents>"), ErrorKind::Unsupported),
            (ListingPage::parse("<html>Sign in</html>"), ErrorKind::Unsupported),
            (ListingPage::parse("<ListAllMyBucketsResult/>"), ErrorKind::Unsupported),
            (parse("<Error><Code>InternalError</Code></Error>"), ErrorKind::Other),
            (ListingPage::parse("<ListBucketResult><Contents><Key>a</Key>"), ErrorKind::Other),
            (ListingPage::parse("<Error><Code>InternalError</Code></Error>"), ErrorKind::Other),
        ] {
            assert_eq!(page.unwrap_err().kind(), kind);
        }
    }
}
