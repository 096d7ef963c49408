"""Steps that several browser tests take."""

from harness import PASSWORD


def log_in(page, username="admin", password=PASSWORD):
    page.goto("/users/login")
    page.get_by_label("User name").fill(username)
    page.get_by_label("Password", exact=True).fill(password)
    press(page, "Log in")
    return page


def press(page, name):
    page.get_by_role("main").get_by_role("button", name=name, exact=True).first.click()


def follow(page, name):
    page.get_by_role("link", name=name, exact=True).first.click()


def download(page, click, path):
    with page.expect_download() as started:
        click()
    started.value.save_as(path)
