use openssl::pkcs7::Pkcs7;

use super::support::*;

const ENROLL: &str = "/.well-known/est/simpleenroll";

pub fn certificates(answer: Answer) -> Vec<X509> {
    let answer = answer.expect(200);
    assert_eq!(answer.header("content-type"), "application/pkcs7-mime; smime-type=certs-only");
    let der = openssl::base64::decode_block(&answer.text().replace('\n', "")).unwrap();
    let message = Pkcs7::from_der(&der).unwrap();
    message.signed().unwrap().certificates().unwrap().iter().map(ToOwned::to_owned).collect()
}

/// Creates an account, and returns a client that presents it.
pub async fn account(app: &TestApp, creator: &Client, settings: Value) -> Client {
    let created = creator.post("/api/v1/enrollment-accounts", settings).await.expect(201).json();
    app.stranger().basic(created["name"].as_str().unwrap(), created["password"].as_str().unwrap())
}

#[tokio::test]
async fn cacerts_gives_the_labelled_policys_chain() {
    let app = TestApp::start().await;
    for (path, issuer) in [("cacerts", "ec"), ("scep/cacerts", "rsa")] {
        let chain = certificates(app.stranger().get(&format!("/.well-known/est/{path}")).await);
        assert_eq!(chain, [app.authority(issuer).await, app.authority("root").await]);
    }
    app.stranger().get("/.well-known/est/nope/cacerts").await.says(404, "no such policy label");
}

#[tokio::test]
async fn an_account_enrols_under_its_own_policy_only() {
    let app = TestApp::start().await;
    let device =
        account(&app, &app.admin, json!({ "name": "Fleet", "policy": "tls-client" })).await;
    for path in [ENROLL, "/.well-known/est/tls-client/simpleenroll"] {
        let [leaf] = &certificates(device.upload(path, csr("a.example.com")).await)[..] else {
            panic!()
        };
        assert!(!text(leaf).contains("Server Authentication"));
        app.verify(leaf, "ec").await;
    }
    let other =
        device.upload("/.well-known/est/tls-server/simpleenroll", csr("a.example.com")).await;
    other.says(403, "is for the label tls-client, not tls-server");
    device.get("/api/v1/certificates").await.expect(401);
    app.admin.upload(ENROLL, csr("a.example.com")).await.expect(401);
    assert_eq!(app.events("actor=account:fleet&action=issued").await[0]["channel"], "est");
}

#[tokio::test]
async fn without_the_right_password_there_is_a_challenge() {
    let app = TestApp::start().await;
    let settings = json!({ "name": "fleet", "policy": "device", "password": "chosen by hand" });
    certificates(
        account(&app, &app.admin, settings).await.upload(ENROLL, csr("a.example.com")).await,
    );
    let stranger = app.stranger();
    for client in
        [stranger.clone(), stranger.basic("fleet", "wrong"), stranger.basic("admin", PASSWORD)]
    {
        let answer = client.upload(ENROLL, csr("a.example.com")).await.expect(401);
        assert_eq!(answer.header("www-authenticate"), "Basic realm=\"EST\"");
        assert!(answer.header("content-type").starts_with("text/plain"));
    }
    app.public
        .basic("fleet", "chosen by hand")
        .upload(ENROLL, csr("a"))
        .await
        .says(403, "not encrypted");
}

#[tokio::test]
async fn an_account_is_bound_by_network_time_and_uses() {
    let app = TestApp::start().await;
    let with = async |name: &str, key: &str, value: Value| {
        account(&app, &app.admin, json!({ "name": name, "policy": "device", key: value })).await
    };
    let enrol = async |device: &Client| device.upload(ENROLL, csr("a.example.com")).await;
    enrol(&with("near", "allowed_networks", json!(["127.0.0.0/8"])).await).await.expect(200);
    enrol(&with("far", "allowed_networks", json!(["192.0.2.1"])).await)
        .await
        .says(403, "from this address");

    let thrice = with("thrice", "max_uses", json!(3)).await;
    thrice.upload(ENROLL, csr("*.example.com")).await.expect(403);
    let answers = futures_util::future::join_all((0..20).map(|_| enrol(&thrice))).await;
    assert_eq!(answers.iter().filter(|answer| answer.status == 200).count(), 3);
    enrol(&thrice).await.says(403, "no uses left");

    let brief = with("brief", "validity", json!("1h")).await;
    enrol(&brief).await.expect(200);
    app.clock.advance(Period::hours(1));
    enrol(&brief).await.says(403, "has expired");
}

#[tokio::test]
async fn lines_are_wrapped_unless_the_client_is_nameless() {
    let app = TestApp::start().await;
    assert!(!app.stranger().get("/.well-known/est/cacerts").await.text().contains('\n'));
    let wrapped =
        app.stranger().with("user-agent", "libest").get("/.well-known/est/cacerts").await.text();
    assert_eq!(wrapped.lines().map(str::len).max(), Some(64));
}

#[tokio::test]
async fn it_can_be_switched_off() {
    let app = TestApp::with(&[("EST_ENABLED", "false")]).await;
    app.stranger().get("/.well-known/est/cacerts").await.says(404, "switched off");
}
