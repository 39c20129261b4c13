//! IPv6 groups.

use bdisk_net::Group::{Pages, Reports};
use bdisk_net::{Groups, Interface, Receiver, Sender};

use crate::harness::*;

#[test]
fn groups_of_any_scope_work_and_keep_to_their_interface() {
    in_namespace(async {
        let [(near1, far1), (near2, far2)] = [cable(1).await, cable(2).await];
        for groups in ["[ff12::7401]:7400", "[ff15::7401]:7400"] {
            let groups: Groups = groups.parse().unwrap();
            assert_eq!(near1.address_for(groups).unwrap().to_string(), "fd00:1::1");
            let [mut local, mut remote, _elsewhere] =
                [&near1, &far1, &far2].map(|it| Receiver::open(it, groups).unwrap());
            remote.want_pages(true);
            air(&mut sender(&near2, groups), Reports, "elsewhere");
            air(&mut sender(&near1, groups), Pages, "page");
            air(&mut sender(&near1, groups), Reports, "report");
            expect(&mut local, &["report"]).await;
            expect(&mut remote, &["page", "report"]).await;
        }
    });
}

#[test]
fn loopback_is_refused_with_a_remedy_that_works() {
    in_namespace(async {
        cable(1).await;
        let (loopback, groups) =
            (Interface::loopback().unwrap(), "[ff15::1]:7400".parse().unwrap());
        let error = Sender::open(&loopback, groups, 0, 1400).unwrap_err();
        assert!(error.is_bad_input());
        for command in error.to_string().split('`').skip(1).step_by(2) {
            run(command);
        }
        let mut receiver = Receiver::open(&loopback, groups).unwrap();
        receiver.want_pages(true);
        air(&mut sender(&loopback, groups), Pages, "page");
        air(&mut sender(&loopback, groups), Reports, "report");
        expect(&mut receiver, &["page", "report"]).await;
    });
}
