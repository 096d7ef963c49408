//! Plants a secret of every kind, uses each rightly and wrongly, and then looks for them.

use std::sync::{Arc, Mutex};

use super::est::ENROLL;
use super::scep_client::Device;
use super::second_factor::Authenticator;
use super::support::*;

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[tokio::test]
async fn no_secret_reaches_the_log_the_events_an_error_or_the_database() {
    // This test's runtime has one thread, so the whole server logs here.
    let log = Log::default();
    // With one subscriber alone, tracing lets whichever thread first reaches a line decide whether it logs.
    let _second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
    let subscriber = crate::server::logging::subscriber(tracing::Level::TRACE.into(), log.clone());
    let _logging = tracing::subscriber::set_default(subscriber);
    let app = TestApp::with(&[
        ("LDAP_ADMIN_PASSWORD", "planted-ldap"),
        ("OIDC_CLIENT_SECRET", "planted-oidc"),
    ])
    .await;
    let (stranger, auditor) = (app.stranger(), app.user("aud", "auditor").await);

    let create = async |path: &str, body: Value, field: &str| {
        app.admin.post(path, body).await.json()[field].as_str().unwrap().to_owned()
    };
    let token = create("/api/v1/tokens", json!({ "name": "a" }), "token").await;
    let generated = create(
        "/api/v1/enrollment-accounts",
        json!({ "name": "a", "policy": "device" }),
        "password",
    )
    .await;
    create(
        "/api/v1/enrollment-accounts",
        json!({ "name": "b", "policy": "device", "password": "planted-chosen" }),
        "name",
    )
    .await;
    let challenge = create("/api/challenge_passwords", json!({ "policy": "scep" }), "value").await;
    let one_time = create("/api/v1/users/aud/reset-password", json!({}), "one_time_password").await;
    let webhook =
        json!({ "webhook_url": "http://127.0.0.1:9/", "webhook_token": "planted-webhook" });
    app.policy("mdm", json!({ "authority": "rsa", "approval": "always", "scep": webhook })).await;
    let (authenticator, browser) = Authenticator::set_up(&app, &app.browser("admin").await).await;

    let (device, managed) =
        (Device::new(&app, "/scep").await, Device::new(&app, "/scep/mdm").await);
    device.enrol(&app, "a", &challenge).await;
    device.enrol(&app, "b", &challenge).await;
    managed.enrol(&app, "a", "planted-mdm").await;
    let held =
        super::csr_input::Raw::with_challenge("planted-in-csr").signed_by(&new_key("ec-p256"));
    app.admin.upload("/api/v1/certificates?policy=mdm", held).await.expect(202);
    let key = app.admin.post("/api/v1/keys", json!({ "name": "a" })).await.json()["id"].clone();
    app.admin
        .post(&format!("/api/v1/keys/{key}/export"), json!({ "password": "planted-export" }))
        .await
        .expect(200);
    let mut answers = vec![
        app.admin
            .post("/api/v1/inspect", json!({ "data": "planted-paste", "password": "planted-file" }))
            .await,
        app.admin
            .post(
                "/api/v1/keys/import",
                json!({ "name": "b", "key": "planted-key", "password": "planted-file" }),
            )
            .await,
        app.admin.get("/api/v1/config").await,
        stranger.bearing("planted-token").get("/api/v1/events?token=planted-query").await,
        stranger.basic("a", &generated).upload(ENROLL, "not a CSR").await,
        stranger.basic("b", "planted-wrong").upload(ENROLL, csr("a")).await,
        stranger.try_log_in("admin", "planted-wrong").await,
        browser
            .submit(
                "/account/password",
                &[("current", "planted-wrong"), ("password", "planted-new")],
            )
            .await,
    ];
    stranger.try_log_in("planted-in-name-field", "x").await;
    for path in
        ["events/export", "tokens", "enrollment-accounts", "policies", "requests/1", "users"]
    {
        answers.push(auditor.get(&format!("/api/v1/{path}")).await.expect(200));
    }

    let mut places: Vec<_> = answers.into_iter().map(|answer| answer.body).collect();
    places.push(format!("{:?}", app.service.settings).into());
    places.extend(
        ["data/chancery.db", "data/chancery.db-wal"]
            .iter()
            .filter_map(|name| std::fs::read(app.path(name)).ok()),
    );
    places.push(log.0.lock().unwrap().clone());
    assert_has(&String::from_utf8_lossy(places.last().unwrap()), "login failed admin");
    let master_key = std::fs::read_to_string(app.path("data/master.key")).unwrap();
    let recovery_code = &authenticator.recovery_codes[0];
    for secret in [
        "planted",
        PASSWORD,
        &token,
        &generated,
        &challenge,
        &one_time,
        &authenticator.key,
        recovery_code,
        master_key.trim(),
    ] {
        for (index, place) in places.iter().enumerate() {
            assert!(
                !String::from_utf8_lossy(place).contains(secret),
                "{secret} is in place {index}"
            );
        }
    }
}
